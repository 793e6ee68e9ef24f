"""The compiled reset and step of any number of envs, and the arrays that they work on."""
