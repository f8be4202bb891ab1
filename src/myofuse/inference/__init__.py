"""A trained decoder: filters, features, scaling, network and decision rule, offline or live."""
