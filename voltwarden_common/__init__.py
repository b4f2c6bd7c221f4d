"""What the three commands share: reading users' files, exit statuses and the cycle clock.

The gateway and the plant may not import each other, and this is what they would write twice.
"""
