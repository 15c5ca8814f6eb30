"""What we need from the machine: bytes to text, whole files and processes. All that is POSIX-only is here."""
