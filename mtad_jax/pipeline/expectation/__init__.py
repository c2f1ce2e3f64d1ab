"""The terms of a channel's expected value: its mode, trend and seasons. Each must earn its place."""
