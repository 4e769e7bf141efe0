"""File access: arrays that read only the window asked of them, whatever kind of file holds them."""
