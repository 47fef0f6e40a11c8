# A single PostgreSQL, to start with. It has no standby and no backup of its own.
apiVersion: v1
kind: Service
metadata: { name: mbfleet-postgres }
spec:
  selector: { app: mbfleet-postgres }
  ports: [{ port: 5432 }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: mbfleet-postgres }
spec:
  serviceName: mbfleet-postgres
  selector: { matchLabels: { app: mbfleet-postgres } }
  template:
    metadata: { labels: { app: mbfleet-postgres } }
    spec:
      containers:
        - name: postgres
          image: postgres:15-bookworm
          env:
            - { name: PGDATA, value: /data/postgres }
            - { name: POSTGRES_USER, value: mbfleet }
            - name: POSTGRES_PASSWORD
              valueFrom: { secretKeyRef: { name: mbfleet, key: password } }
          readinessProbe: { exec: { command: [pg_isready, --host=localhost] } }
          volumeMounts: [{ name: data, mountPath: /data }]
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 20Gi } }
