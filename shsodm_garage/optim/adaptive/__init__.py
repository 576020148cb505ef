"""The default method of `HSODM` and `minimize`: adaptive cubic regularisation, on cheap models.

`descent` joins three parts, each of which alone writes its own state: `control` chooses C_e and
the step, `scaling` the norm and the preconditioner, and `stopping` gives the verdict.
"""
