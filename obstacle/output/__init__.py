"""Results on disk: the summary, VTK files, tables and pictures."""

# Every file that has room for it carries this, so that a later run knows what it may replace.
MARK = "fbhf-obstacle"
# For matplotlib, whatever the user's settings: our labels are not LaTeX, which may be missing too.
NO_LATEX = {"text.usetex": False}
# A gap this small, against the range of u, is within the solver's usual tolerance.
UNSEEN_GAP = 1e-7
