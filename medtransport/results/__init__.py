"""The objects that users hold. They delegate all computing to the stages."""
