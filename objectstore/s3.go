package objectstore

import "errors"

func openS3(string, Config) (Store, error) { return nil, errors.New("this build has no S3 back end") }
