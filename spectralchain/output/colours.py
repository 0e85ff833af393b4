"""The plots' colours."""

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#8a8a8a"
