"""The minimisers of Kalise, Kröner and Kunisch, which a user picks by name."""
