"""The first centres. ``options`` checks what was asked for, and ``seeding`` draws them."""
