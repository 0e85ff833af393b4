"""The steps of a fit. order.py has them on one page."""
