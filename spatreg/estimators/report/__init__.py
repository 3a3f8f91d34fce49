"""How a fitted model shows itself: as one page, and in a notebook."""
