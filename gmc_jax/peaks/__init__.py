"""The search for modes: climbs, Hessians, symmetries, and the chains that are lost."""
