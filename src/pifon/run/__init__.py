"""What a run keeps as it goes: its folder, its checkpoints and its log."""
