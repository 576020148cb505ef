"""The paper's subproblem, solved to tolerance, and SCRN's."""
