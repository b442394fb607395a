package build

// Options are a build's settings. The zero value is right for most data.
type Options struct {
	// Progress, if set, is told the current stage and the share of the whole build that is done.
	// It is called from one goroutine at a time.
	Progress func(stage string, done float64)
	// ForgetDeletesBefore drops remembered deletions with an older stamp. Zero keeps them all.
	ForgetDeletesBefore int64
	// Threads is how many goroutines work at once. Zero means GOMAXPROCS.
	Threads int
}
