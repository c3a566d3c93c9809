"""`--update`: the stages again, for only the frames that a finished result lacks or has lost."""
