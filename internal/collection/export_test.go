package collection

import "time"

// Skew moves the collection's clock.
func (c *Collection) Skew(d time.Duration) {
	now := c.now
	c.now = func() time.Time { return now().Add(d) }
}
