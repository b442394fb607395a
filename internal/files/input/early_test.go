package input

import (
	"bytes"
	"io"
	"testing"
	"testing/synctest"
	"time"
)

func TestASlowReaderIsNoPauseOfThePipe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 3 * earlyChunk
		early := NewEarly(bytes.NewReader(make([]byte, size)))
		first, _ := early.Read(make([]byte, 1))
		time.Sleep(time.Minute)
		if rest, err := io.ReadAll(early); err != nil || first+len(rest) != size || early.Paused() {
			t.Errorf("%d bytes of %d, paused %v, error %v", first+len(rest), size, early.Paused(), err)
		}
	})
}
