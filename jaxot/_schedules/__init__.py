"""The stages by which a solve reaches its reg, and the inner solve that picks among them."""
