"""Summaries, alignment and the reasons not to trust a run, from its draws."""
