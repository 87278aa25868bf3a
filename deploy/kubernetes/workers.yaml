apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: okaff
spec:
  replicas: 2
  serviceName: okaff
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: okaff
  template:
    metadata:
      labels:
        app.kubernetes.io/name: okaff
    spec:
      automountServiceAccountToken: false
      # Or a service named okaff-http would set OKAFF_HTTP_PORT to its own address.
      enableServiceLinks: false
      # A last commit, up to 15 s for checkpoints, and up to 30 s to hand them over.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: okaff
      containers:
        - name: worker
          image: okaff-service
          args: [serve, --config, /etc/okaff/okaff.toml]
          env:
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            # A pod that restarts under the same id ends the transaction that it left open.
            - name: OKAFF_WORKER_ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: OKAFF_ADVERTISED_URL
              value: http://$(OKAFF_WORKER_ID).okaff.$(POD_NAMESPACE).svc:8000
            - name: OKAFF_TRUSTED_PEERS
              value: "*.okaff.$(POD_NAMESPACE).svc:8000"
            - name: OKAFF_HTTP_TOKEN
              valueFrom:
                secretKeyRef:
                  name: okaff
                  key: http-token
          envFrom:
            - secretRef:
                name: okaff-kafka
                optional: true
          ports:
            - name: http
              containerPort: 8000
          startupProbe:
            httpGet: {path: /livez, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /livez, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 3
          # A commit that is refused in a rebalance fails this for a moment.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 4
          # For one worker to hold 100,000 channels alone. No CPU limit: it would slow a replay.
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: state, mountPath: /var/lib/okaff}
            - {name: settings, mountPath: /etc/okaff, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: state
          persistentVolumeClaim:
            claimName: okaff-state
        - name: settings
          configMap:
            name: okaff
        - name: scratch
          emptyDir: {}
