"""``python -m snpf_dynamax``."""

from snpf_dynamax.cli import run

raise SystemExit(run())
