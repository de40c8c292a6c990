"""Where recordings come from: plain files, published sets of cascades, and simulation."""
