"""Speed against well-written baselines, as ratios in one run at equal accuracy."""
