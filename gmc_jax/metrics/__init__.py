"""How a momentum is drawn, kicked and moved."""
