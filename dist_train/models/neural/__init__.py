"""Networks as acoustic models. Only `tdnn` and `running` import torch."""
