"""The filters of the paper."""
