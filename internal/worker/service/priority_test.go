package service

import (
	"runtime"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestBeNiceLowersEveryThreadAndRaisesNone(t *testing.T) {
	other, ask := make(chan int), make(chan struct{})
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		other <- must.Get(presentNiceness())
		<-ask
		other <- must.Get(presentNiceness())
	}()
	want := min(<-other+1, 19)
	BeNice(want)
	BeNice(want - 1)
	close(ask)
	if got := <-other; got != want {
		t.Errorf("another thread has the niceness %d, want %d", got, want)
	}
}
