"""Markov kernels in the form of blackjax. They know nothing of Cox models."""
