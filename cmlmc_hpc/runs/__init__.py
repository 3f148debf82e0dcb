"""One run, from its arguments to its result: the loop that joins the other parts."""
