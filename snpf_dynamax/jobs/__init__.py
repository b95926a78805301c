"""What ``snpf decode`` does with a file, and doing that for many files."""
