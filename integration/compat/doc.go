// Package compat holds the code to what each release promised: its documented examples, flags,
// variables, metrics, requests, replies and messages. Additions pass. A removal or a change fails,
// unless deliberate_test.go lists it.
//
// Each folder in testdata was recorded from one release, and is never edited. The tests need the
// build tag "integration"; run `make test-compat`. CONTRIBUTING.md says how to record a release.
package compat
