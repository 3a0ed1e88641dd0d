"""What joins the library to GPyTorch's models, to Lightning and to users' tables."""
