"""Monte Carlo studies that are seeded, parallel and resumable."""
