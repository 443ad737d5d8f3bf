"""The former name of a traced function."""

from gmmjax.graphs.traced import TracedFunction

Recording = TracedFunction
