"""Is this a valid array, frame or weight vector?"""
