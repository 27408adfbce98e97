"""How the rows came to be observed: survey designs, and dropout weights."""
