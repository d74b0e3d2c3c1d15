"""Climbs to the peaks, their Hessians, and the chains that are lost."""
