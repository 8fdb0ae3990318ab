"""The tests, tables and figures of Kalise, Kröner and Kunisch."""
