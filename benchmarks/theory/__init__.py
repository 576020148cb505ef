"""The paper's theory, on problems whose answers are known."""
