package cli

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/worker/service"
)

const (
	redrawEvery    = 100 * time.Millisecond
	plainLineEvery = 5 * time.Second
	barSteps       = 1000
	barWidth       = 20
	// unknown is the share done of work whose size is not known.
	unknown = -1
)

// console is standard error, which notes, logs and one progress bar share.
type console struct {
	w     io.Writer
	quiet bool
	width int // of the terminal, or 0 if w is not one

	mu  sync.Mutex
	bar *progressbar.ProgressBar
}

func newConsole(w io.Writer, quiet bool) *console {
	return &console{w: w, quiet: quiet, width: terminalWidth(w)}
}

// terminalWidth is 0 if w is not a terminal that can redraw a line.
func terminalWidth(w io.Writer) int {
	if f, ok := w.(*os.File); ok && os.Getenv("TERM") != "dumb" {
		if width, _, err := term.GetSize(int(f.Fd())); err == nil {
			return width
		}
	}
	return 0
}

// Write puts whole lines above the bar.
func (c *console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bar != nil {
		_ = c.bar.Clear()
	}
	return c.w.Write(p)
}

// warn prints a line that --quiet does not hide.
func (c *console) warn(format string, args ...any) {
	fmt.Fprintln(c, service.Printable(config.Redact(fmt.Sprintf(format, args...))))
}

func (c *console) note(format string, args ...any) {
	if !c.quiet {
		c.warn(format, args...)
	}
}

// progress is the state of a long job. Its methods may be called concurrently.
type progress struct {
	stop func()

	mu    sync.Mutex
	label string
	done  float64
}

func hiddenProgress(label string) *progress {
	return &progress{label: label, done: unknown, stop: func() {}}
}

// set says what is going on, and what share of the job is done.
func (p *progress) set(label string, done float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.label, p.done = label, min(done, 1)
}

func (p *progress) get() (string, float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return service.Printable(p.label), p.done
}

// track shows a job's progress until stop is called: as a bar on a terminal, and elsewhere as a line
// now and then. A job that ends quickly shows nothing.
func (c *console) track(label string) *progress {
	p := hiddenProgress(label)
	if c.quiet {
		return p
	}
	show, every := c.printLine, plainLineEvery
	if c.width > 0 {
		show, every = c.drawBar, redrawEvery
	}
	stopped := make(chan struct{})
	var shown sync.WaitGroup
	shown.Go(func() {
		defer c.removeBar()
		for wait := max(every, 3*redrawEvery); ; wait = every {
			select {
			case <-stopped:
				return
			case <-time.After(wait):
				show(p.get())
			}
		}
	})
	p.stop = sync.OnceFunc(func() { close(stopped); shown.Wait() })
	return p
}

func (c *console) printLine(label string, done float64) {
	if done < 0 {
		c.note("%s", label)
		return
	}
	c.note("%s (%.0f%%)", label, 100*done)
}

func (c *console) drawBar(label string, done float64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	spinning := done < 0
	if c.bar == nil || spinning != (c.bar.State().Max < 0) {
		steps := barSteps
		if spinning {
			steps = -1
		}
		c.bar = progressbar.NewOptions(steps, progressbar.OptionSetWriter(c.w), progressbar.OptionSetWidth(barWidth),
			progressbar.OptionUseANSICodes(true), progressbar.OptionShowDescriptionAtLineEnd(),
			progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(true),
			progressbar.OptionSetSpinnerChangeInterval(0))
	}
	// A line that wraps cannot be redrawn. The percentage and the clock take about 20 columns.
	c.bar.Describe(shorten(label, max(c.width-barWidth-20, 1)))
	if !spinning {
		// A full bar would never be drawn again.
		_ = c.bar.Set(min(int(done*barSteps), barSteps-1))
	}
}

func (c *console) removeBar() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bar != nil {
		_ = c.bar.Clear()
		c.bar = nil
	}
}
