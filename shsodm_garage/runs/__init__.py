"""One run: build, train, resume, evaluate, export."""
