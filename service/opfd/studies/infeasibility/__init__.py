"""What follows a run that finds no optimum: whether the limits can be kept, and what to do if they cannot."""
