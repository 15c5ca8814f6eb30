"""What each command does. `cli` loads one only when it is called, so that `--help` is quick."""
