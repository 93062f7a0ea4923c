"""Episodes, what they say about a promise, and certificates for agents.

Unless an agent sees its rewards, its path does not depend on the reward vector. So each episode is
kept as its discounted sums of the features, and one pool of them serves every vector.
"""
