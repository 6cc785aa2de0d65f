"""The finite mixture: one EM loop, its components, its starts and its inference."""
