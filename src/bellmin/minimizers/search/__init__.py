"""The local problem for dynamics and costs of any form: samples first, then refinement."""
