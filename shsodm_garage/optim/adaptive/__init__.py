"""The default method of `HSODM` and `minimize`: a cheap model, and a C_e that adapts."""
