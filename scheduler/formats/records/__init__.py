"""From the bytes of a file to rows and objects. Of `formats` it may import `messages`."""
