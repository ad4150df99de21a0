"""The plant's model, and what is asked of one: linearisation, sampling and observability."""
