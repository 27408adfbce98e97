"""How is a fit run, and what did it find?"""
