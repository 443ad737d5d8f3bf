"""Difference and system GMM for dynamic panels."""

# Pickles of earlier releases look for the class here.
from gmmjax.models.panel.dynamic import DynamicPanel as DynamicPanel
