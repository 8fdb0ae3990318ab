"""How a population of runs moves under the law: its generator, and its distribution."""
