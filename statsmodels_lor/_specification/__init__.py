"""What does a multinomial model say, apart from its data?"""
