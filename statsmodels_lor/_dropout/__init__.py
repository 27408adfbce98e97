"""How is a fit weighted for dropout?"""
