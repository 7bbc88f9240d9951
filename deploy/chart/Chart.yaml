apiVersion: v2
name: stream-ranker
description: A Kafka worker that makes repeated rankings fair, with the Expohedron method
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.27.0-0"
keywords: [ranking, fairness, exposure, kafka]
