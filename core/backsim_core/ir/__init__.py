"""The intermediate representation: a graph of scalar expressions, and its derivatives."""
